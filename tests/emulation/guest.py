"""This module runs a command under QEMU, on Debian's kernel, with this machine's files shared read-only."""

import lzma
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT, environment

KERNEL = ROOT / ".cache" / "kernel"
"""`scripts/test --long` unpacks Debian's kernel into this folder."""
MODULES = "virtio_pci 9pnet_virtio 9p veth tun vxlan cls_u32 act_mirred"
MODULES += " sch_netem sch_htb sch_tbf sch_codel sch_fq_codel sch_ingress"
QEMU = (
    "qemu-system-x86_64 -accel tcg,thread=multi -cpu Nehalem -m 2048 -smp 2 -nic none -nographic -no-reboot"
)
KERNEL_ARGUMENTS = "console=ttyS0 loglevel=1 panic=-1 mitigations=off"

INIT = """#!/busybox sh
for module in /modules/*; do /busybox insmod $module; done
/busybox mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sysfs /host/sys
/busybox mount -t devtmpfs dev /host/dev
/busybox mkdir /host/dev/pts
/busybox mount -t devpts pts /host/dev/pts
/busybox mount -t tmpfs run /host/run
/busybox mount -t tmpfs tmp /host/var/tmp
export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/var/tmp PYTHONPATH={root}
exec /busybox switch_root /host /bin/sh -c {command}
"""


def run_with_netem(argv, scratch):
    """Return what a command prints, run on this kernel if it has netem, else in a guest with two CPUs."""
    trial = ["unshare", "-n", "tc", "qdisc", "add", "dev", "lo", "root", "netem"]
    if subprocess.run(trial, capture_output=True).returncode == 0:
        return subprocess.check_output(argv, text=True, env=environment(), timeout=300)
    if not (KERNEL.is_dir() and shutil.which("qemu-system-x86_64") and shutil.which("busybox")):
        pytest.skip("this kernel has no netem, and `scripts/test --long` has not fetched one for QEMU")
    return run_in_guest(argv, scratch)


def run_in_guest(argv, scratch):
    (image,) = KERNEL.glob("boot/vmlinuz-*")
    tree = scratch / "initramfs"
    (tree / "host").mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), tree)
    _add_modules(tree / "modules", image.name.removeprefix("vmlinuz-"))
    command = f"{shlex.join(map(str, argv))}; echo o >/proc/sysrq-trigger; sleep 60"
    (tree / "init").write_text(INIT.format(root=shlex.quote(str(ROOT)), command=shlex.quote(command)))
    (tree / "init").chmod(0o755)
    subprocess.run("find . | cpio --quiet -o -H newc >../initrd", shell=True, cwd=tree, check=True)
    share = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
    qemu = shlex.split(QEMU)
    boot = ["-kernel", image, "-initrd", scratch / "initrd", "-append", KERNEL_ARGUMENTS]
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "errors": "replace"}
    done = subprocess.run([*qemu, *boot, "-virtfs", share], timeout=900, **options)
    return done.stdout + done.stderr


def _add_modules(folder, version):
    """Copy `MODULES` and their dependencies to the folder, numbered in the order in which they must load."""
    folder.mkdir()
    if not (KERNEL / "lib").exists():
        (KERNEL / "lib").symlink_to("usr/lib")
    if not (KERNEL / "lib/modules" / version / "modules.dep").exists():
        subprocess.run(["depmod", "-b", KERNEL, version], check=True)
    listing = subprocess.check_output(
        ["modprobe", "-d", KERNEL, "-S", version, "-aD", *MODULES.split()], text=True
    )
    paths = dict.fromkeys(Path(line.split()[1]) for line in listing.splitlines() if line.startswith("insmod"))
    for order, path in enumerate(paths):
        data = path.read_bytes()
        (folder / f"{order:02}.ko").write_bytes(lzma.decompress(data) if path.suffix == ".xz" else data)
