"""GStreamer's RTSP server as a program. It prints a line for each connection that it takes."""

import argparse
from typing import Any

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer  # noqa: E402

ROLE = "viewer"
BACK_CHANNEL = (
    "( capsfilter name=depay_backchannel"
    " caps=application/x-rtp,media=audio,payload=0,clock-rate=8000,encoding-name=PCMU"
    " ! rtppcmudepay ! filesink async=false sync=false buffer-mode=unbuffered location={} )"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basic", metavar="USER:PASSWORD")
    parser.add_argument("--digest", metavar="USER:PASSWORD", action="append", default=[])
    parser.add_argument("--barred", metavar="USER:PASSWORD", help="logs in, and may not watch")
    parser.add_argument("--talk-back", metavar="FILE", help="keeps ONVIF back channels' sound")
    parser.add_argument("--shared", action="store_true", help="one pipeline for all viewers")
    parser.add_argument("--lasting", action="store_true", help="sessions outlive connections")
    parser.add_argument("--address", default="0.0.0.0", help="to listen on")
    parser.add_argument("--srtp", action="store_true")
    parser.add_argument("port")
    parser.add_argument("mounts", nargs="+", metavar="MOUNT PIPELINE")
    options = parser.parse_args()

    Gst.init(None)
    kind = "RTSPOnvif" if options.talk_back else "RTSP"
    server = getattr(GstRtspServer, f"{kind}Server")(address=options.address, service=options.port)
    server.connect("client-connected", lambda *_: print("connection", flush=True))
    if options.basic or options.digest:
        server.set_auth(_auth(options.basic, options.digest, options.barred))
    for mount, pipeline in zip(options.mounts[::2], options.mounts[1::2], strict=True):
        factory = getattr(GstRtspServer, f"{kind}MediaFactory")(shared=options.shared)
        if options.talk_back:
            factory.set_backchannel_launch(BACK_CHANNEL.format(options.talk_back))
            factory.set_media_gtype(GstRtspServer.RTSPOnvifMedia)
        factory.set_launch(f"( {pipeline} )")
        factory.set_stop_on_disconnect(not options.lasting)
        if options.srtp:
            factory.set_profiles(GstRtsp.RTSPProfile.SAVP)
        permissions = GstRtspServer.RTSPPermissions()
        for permission in "access", "construct":
            permissions.add_permission_for_role(ROLE, f"media.factory.{permission}", True)
        permissions.add_permission_for_role("barred", "media.factory.access", True)
        factory.set_permissions(permissions)
        server.get_mount_points().add_factory(mount, factory)
    server.attach(None)
    GLib.MainLoop().run()


def _auth(basic: str | None, digest: list[str], barred: str | None) -> Any:
    auth, token = GstRtspServer.RTSPAuth(), GstRtspServer.RTSPToken()
    token.set_string("media.factory.role", ROLE)
    if basic:
        auth.add_basic(GstRtspServer.RTSPAuth.make_basic(*basic.split(":")), token)
    if digest:
        auth.set_supported_methods(GstRtsp.RTSPAuthMethod.DIGEST)
    for account in digest:
        auth.add_digest(*account.split(":"), token)
    if barred:
        other = GstRtspServer.RTSPToken()
        other.set_string("media.factory.role", "barred")
        auth.add_digest(*barred.split(":"), other)
    return auth


if __name__ == "__main__":
    main()
