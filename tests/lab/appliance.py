"""The disk image, booted by QEMU in the place of the lab's box.

    viewer ─── tap  QEMU  tap ─── router ─── origin

QEMU runs in the box's namespace, and its only network devices are those two taps. That namespace is
also the operator's machine, on the router's side.
"""

import re
import socket
import subprocess
import sys
from http.client import HTTPConnection
from pathlib import Path
from typing import Literal

from lab import REPOSITORY, LabError
from lab.network import BOX_LAN, MANAGEMENT, SPUR_ROUTER, Lab
from lab.wait import wait_until

QEMU = REPOSITORY / "target/tools/qemu/usr"
ADDRESS = MANAGEMENT[0]
OPERATOR = "192.0.2.9", SPUR_ROUTER[0]
SLOTS = 2, 3
DISK_SIZE = 8 << 30
RUNNING = "millpond is running"
# Emulated, and perhaps on a busy machine.
BOOT_TIME = 600

Architecture = Literal["amd64", "arm64"]
Firmware = Literal["bios", "uefi", "u-boot"]
Bus = Literal["virtio", "sata", "usb"]
DISKS: dict[Bus, str] = {
    "virtio": "-device virtio-blk-pci,drive=disk,addr=8",
    "sata": "-device ide-hd,drive=disk",
    "usb": "-device qemu-xhci,addr=8 -device usb-storage,drive=disk",
}


def image_for(architecture: Architecture) -> Path:
    return REPOSITORY / f"target/dist/millpond-{architecture.replace('amd64', 'x86_64')}.img.xz"


def bundle_for(architecture: Architecture) -> Path:
    return image_for(architecture).with_suffix("").with_suffix(".raucb")


class Disk:
    """The image, written to a disk that is larger than it."""

    def __init__(self, path: Path, size: int, image: Path) -> None:
        self.path = path
        with path.open("wb") as disk:
            subprocess.run(["xz", "--decompress", "--stdout", image], stdout=disk, check=True)
            disk.truncate(size)

    def partition(self, name: str) -> range:
        """Its bytes."""
        table = _output("sgdisk", "--print", self.path).decode()
        ((first, last),) = re.findall(rf"^ +\d+ +(\d+) +(\d+) .* millpond-{name}$", table, re.M)
        return range(int(first) * 512, (int(last) + 1) * 512)

    def read(self, partition: str, file: str) -> bytes:
        return _output("mtype", "-i", self._fat(partition), f"::{file}")

    def write(self, partition: str, file: str, content: bytes) -> None:
        command = ["mcopy", "-o", "-i", self._fat(partition), "-", f"::{file}"]
        subprocess.run(command, input=content, check=True)

    def add_shell(self) -> None:
        """Have this copy start a root shell on its second serial port."""
        menu = self.read("boot", "grub/grub.cfg")
        self.write("boot", "grub/grub.cfg", b"set extra=systemd.debug_shell=ttyS1\n" + menu)

    def add_shell_to_first_release(self) -> None:
        menu = self.read("boot", "grub/grub.cfg")
        menu = menu.replace(b" ro ", b" ro systemd.debug_shell=ttyS1 ")
        self.write("boot", "grub/grub.cfg", menu)

    def proven_slot(self) -> str:
        (slot,) = re.findall(rb"proven=(.)", self.read("boot", "grub/grubenv"))
        return str(slot.decode())

    def has_begun(self, slot: str) -> bool:
        with self.path.open("rb") as disk:
            disk.seek(self.partition(slot).start)
            return any(disk.read(512))

    def _fat(self, partition: str) -> str:
        return f"{self.path}@@{self.partition(partition).start}"


class Appliance:
    """Needs the "bridge" layout, whose bridge it replaces."""

    def __init__(self, lab: Lab, disk: Disk, architecture: Architecture) -> None:
        # Where the operator finds the box.
        self.address = ADDRESS
        self._architecture = architecture
        self._forgotten = 0
        self._lab = lab
        self._disk = disk
        self._folder = disk.path.parent
        lab.box.sh("""
            ip link del br0
            sysctl -w net.ipv6.conf.default.disable_ipv6=1
            for side in lan wan; do
                ip tuntap add tap-$side mode tap
                ip link add br-$side up type bridge
                ip link set tap-$side up master br-$side
                ip link set ${side}0 master br-$side
            done
        """)
        for address in OPERATOR:
            lab.box.sh(f"ip address add {address}/24 dev br-wan")

    def tag(self, side: Literal["lan", "wan"], vlan: int) -> None:
        """Puts a switch between the box and the viewer or the router, and that host in a VLAN."""
        self._lab.box.sh(f"""
            ip link add hosts-{side} up type bridge
            ip tuntap add access-{side} mode tap
            ip tuntap add trunk-{side} mode tap
            ip link set {side}0 master hosts-{side}
            ip link set access-{side} up master hosts-{side}
            ip link set trunk-{side} up master br-{side}
        """)
        ports = f"access-{side}", f"trunk-{side}"
        self._lab.box.spawn(sys.executable, "-m", "lab.tagger", *ports, str(vlan), prompt=True)
        for host in self._lab.viewer, self._lab.router:
            host.sh("ip neighbour flush all")

    def serve_dhcp(self) -> None:
        self._lab.router.spawn(
            *["dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0", "--leasefile-ro"],
            *["--interface=lan0", "--no-ping", f"--dhcp-range={ADDRESS},{ADDRESS}"],
            f"--dhcp-option=option:router,{BOX_LAN}",
            f"--dhcp-option=option:dns-server,{BOX_LAN}",
        )

    def boot(
        self,
        firmware: Firmware = "bios",
        bus: Bus = "virtio",
        card: str = "virtio-net-pci",
        viewers_slot: int = SLOTS[1],
    ) -> None:
        """The port in PCI slot N is enp0sN."""
        options = f"""
            -accel tcg -m 256 -nodefaults -vga none -display none -serial stdio
            -drive if=none,id=disk,format=raw,cache=unsafe,file={self._disk.path} {DISKS[bus]}
        """
        for slot in SLOTS:
            tap = "tap-lan" if slot == viewers_slot else "tap-wan"
            options += f"""
                -netdev tap,id={tap},ifname={tap},script=no,downscript=no
                -device {card},netdev={tap},addr={slot},romfile=
            """
        if self._architecture == "amd64":
            program, flash = "qemu-system-x86_64", "OVMF/OVMF_{}_4M.fd"
            options += f" -machine q35 -serial unix:{self._folder}/shell,server=on,wait=off"
        else:
            program, flash = "qemu-system-aarch64", "AAVMF/AAVMF_{}.fd"
            options += " -machine virt -cpu cortex-a72"
        if firmware == "uefi":
            options += f"""
                -drive if=pflash,format=raw,readonly=on,file={QEMU}/share/{flash.format("CODE")}
                -drive if=pflash,format=raw,snapshot=on,file={QEMU}/share/{flash.format("VARS")}
            """
            # With no source of random numbers, an arm64 kernel insists on a third copy of itself,
            # for which this firmware leaves no room in 256 MB.
            options += " -device virtio-rng-pci,addr=9" if self._architecture == "arm64" else ""
        elif firmware == "u-boot":
            options += f" -bios {QEMU}/lib/u-boot/qemu_arm64/u-boot.bin"
        self._forgotten = 0
        self._qemu = self._lab.box.spawn(
            *["env", f"QEMU_MODULE_DIR={QEMU}/lib/x86_64-linux-gnu/qemu"],
            *[f"{QEMU}/bin/{program}", "-L", f"{QEMU}/share/qemu"],
            *["-L", f"{QEMU}/share/seabios", *options.split()],
        )

    def swap_cables(self) -> None:
        self._lab.box.sh("ip link set tap-lan master br-wan; ip link set tap-wan master br-lan")

    def cut_power(self) -> None:
        self._qemu.stop()

    @property
    def console(self) -> str:
        return self._qemu.stdout.replace("\r", "")

    @property
    def token(self) -> str:
        return self.report("  token  ").split("  token  ")[1].split()[0]

    def forget_reports(self) -> None:
        self._forgotten = len(self.console)

    def report(self, words: str) -> str:
        """The first report on the console that has these words, once there is one."""

        def matching() -> list[str]:
            if not self._qemu.running:
                raise LabError(f"QEMU exited: {self._qemu.stderr}")
            reports = re.findall(
                r"=== millpond ===\n(.*?)\n===\n", self.console[self._forgotten :], re.S
            )
            return [report for report in reports if words in report]

        wait_until(matching, f"the console to say {words!r}", BOOT_TIME)
        return matching()[0]

    def metric(self, sample: str) -> float:
        """As a Prometheus on the router's side would fetch it."""
        client = HTTPConnection(self.address, 9554)
        with self._lab.box.connect((self.address, 9554), timeout=60) as client.sock:
            client.request("GET", "/metrics")
            text = client.getresponse().read().decode()
        (value,) = re.findall(rf"^millpond_{re.escape(sample)} (\S+)$", text, re.M)
        return float(value)

    def upload(self, bundle: Path, token: str) -> None:
        client = HTTPConnection(self.address, 9554)
        with self._lab.box.connect((self.address, 9554), timeout=BOOT_TIME) as client.sock:
            headers = {"Authorization": f"Bearer {token}"}
            client.request("PUT", "/api/update", bundle.read_bytes(), headers)
            if (response := client.getresponse()).status != 202:
                raise LabError(f"the update is refused: {response.read()!r}")

    def sh(self, command: str) -> str:
        """The output of one line, which must succeed. Needs `Disk.add_shell`."""
        with socket.socket(socket.AF_UNIX) as port:
            port.settimeout(120)
            port.connect(str(self._folder / "shell"))
            port.sendall(f'echo "<$?<"; ({command}) 2>&1 | cat; echo ">$PIPESTATUS>"\n'.encode())
            said = ""
            while not (done := re.search(r"<\d+<\n(.*)>(\d+)>", said, re.S)):
                if not (more := port.recv(4096)):
                    raise LabError(f"QEMU exited: {self._qemu.stderr}")
                said += more.decode(errors="replace").replace("\r", "")
        if done[2] != "0":
            raise LabError(f"`{command}` failed: {done[1]}")
        return done[1].strip()


def _output(*command: str | Path) -> bytes:
    return subprocess.run(command, check=True, capture_output=True).stdout
