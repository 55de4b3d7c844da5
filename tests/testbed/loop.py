"""Loop devices over sparse files: real block devices, with either sector size."""

import subprocess
from pathlib import Path


class LoopDevice:
    def __init__(self, backing_file: Path, size_bytes: int, sector_bytes: int = 512) -> None:
        with backing_file.open("xb") as file:
            file.truncate(size_bytes)
        attach = ["losetup", "--find", "--show", f"--sector-size={sector_bytes}", str(backing_file)]
        self.path = Path(subprocess.run(attach, check=True, stdout=subprocess.PIPE, text=True).stdout.strip())
        self.backing_file, self.size_bytes = backing_file, size_bytes

    def __fspath__(self) -> str:
        return str(self.path)

    def close(self) -> None:
        subprocess.run(["losetup", "--detach", self.path], check=True)
        self.backing_file.unlink()
