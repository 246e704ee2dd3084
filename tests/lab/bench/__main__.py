"""python3 -m lab.bench [PART]..."""

import signal
import sys

from lab import LabError
from lab.bench import cluster, hits, live, memory, passing, policies, preload, web

PARTS = {
    "udp": hits.udp,
    "ts": hits.transport_stream,
    "tcp": hits.tcp,
    "disk": hits.disk,
    "crowd": hits.crowd,
    "bursts": hits.bursts,
    "restart": hits.restarts,
    "misses": passing.misses,
    "forwarding": passing.other_traffic,
    "live-delay": live.delay,
    "memory": memory.idle_and_full,
    "churn": memory.churn,
    "web-start": web.start_up,
    "prefetch": web.prefetch,
    "preload": preload.speed,
    "directory": cluster.directory,
    "etcd-writes": cluster.writes,
}
STUDIES = {
    "policies": policies.compare,
    "referee": policies.referee,
    "layers": policies.layers,
    "likeness": policies.likeness,
}


def main(chosen: list[str]) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    parts = PARTS | STUDIES
    if unknown := set(chosen) - set(parts):
        print(f"bench: {', '.join(unknown)} is none of {', '.join(parts)}", file=sys.stderr)
        return 2
    try:
        for name in chosen or PARTS:
            parts[name]()
    except LabError as error:
        print(f"bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


sys.exit(main(sys.argv[1:]))
