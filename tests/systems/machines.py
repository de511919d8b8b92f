"""Where the git under test runs: on this system, or under Wine. Each keeps all that it changes in a scratch folder."""

from __future__ import annotations

import hashlib
import os
import shlex
import ssl
import struct
import subprocess
from pathlib import Path

LONGEST_RUN_SECONDS = 120


def clean_environment(home: Path) -> dict[str, str]:
    kept = {name: os.environ[name] for name in ("PATH", "SYSTEMROOT", "TEMP", "TMP", "TMPDIR") if name in os.environ}
    people = {f"GIT_{role}_{field}": "tester" for role in ("AUTHOR", "COMMITTER") for field in ("NAME", "EMAIL")}
    return kept | people | {"HOME": os.fspath(home), "GIT_CONFIG_NOSYSTEM": "1", "GIT_TERMINAL_PROMPT": "0", "LANG": "C.UTF-8"}


class Native:
    is_windows = os.name == "nt"

    def __init__(self, home: Path, programs: Path) -> None:
        self.home, self.programs = home, programs
        self.environment = clean_environment(home)
        self.environment["PATH"] = os.pathsep.join(map(os.fspath, [home / "bin", programs, os.environ["PATH"]]))
        self.environment |= {f"XDG_{kind}": os.fspath(home / kind.lower()) for kind in ("STATE_HOME", "CACHE_HOME")}

    def path(self, path: Path) -> str:
        """As that git must be given it."""
        return path.as_posix()

    def start(self, *command: str, **variables: str) -> subprocess.Popen[bytes]:
        # Files, since a background process may keep a pipe open.
        with open(self.home / "output", "wb") as output:
            return subprocess.Popen(
                command, cwd=self.home, env=self.environment | variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )

    def run(self, *command: str, **variables: str) -> tuple[int, str]:
        code = self.start(*command, **variables).wait(LONGEST_RUN_SECONDS)
        return code, (self.home / "output").read_text("utf-8", "replace")

    def switch_on(self) -> tuple[int, str]:
        if not self.is_windows:
            return self.run("git", "https", "setup", "--dir", self.path(self.home / "bin"))
        # `setup` would change the real account.
        self.run("git", "config", "--global", "http.maxRetries", "5")
        code, output = self.run("git", "https", "env", "sh")
        self.environment["GIT_EXEC_PATH"] = shlex.split(output)[1].partition("=")[2].removesuffix(";")
        return code, output

    def switch_off(self) -> tuple[int, str]:
        if self.is_windows:
            del self.environment["GIT_EXEC_PATH"]
            (self.home / ".gitconfig").unlink()
            return self.run("git", "https", "clean")
        return self.run("git", "https", "disable")

    def close(self) -> None:
        self.run("git", "https", "clean")


class Wine(Native):
    is_windows = True

    def __init__(self, home: Path, programs: Path, git_folder: Path) -> None:
        super().__init__(home, programs)
        self.prefix = home.with_name("wine")
        self.environment |= {name: self.path(Path(path)) for name, path in self.environment.items() if name.startswith("XDG_")}
        self.environment |= {
            "PATH": os.environ["PATH"],
            "WINEPREFIX": os.fspath(self.prefix),
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe=",
            "WINEHOME": self.path(home),
            "WINEPATH": ";".join(self.path(folder).replace("/", "\\") for folder in (git_folder, programs)),
        }
        self.prefix.mkdir()
        subprocess.run(["wineserver", "-p"], env=self.environment, check=True)
        for command in (["wineboot", "-i"], ["winecfg", "/v", "win10"]):
            assert self.run(*command)[0] == 0
        self.add_random_source()

    def add_random_source(self) -> None:
        """Rust's library needs `ProcessPrng`, which came with Wine 8.14."""
        library = self.prefix / "drive_c/windows/system32/bcryptprimitives.dll"
        if not library.exists():
            exports = self.prefix / "random.def"
            exports.write_text("EXPORTS\nProcessPrng=advapi32.SystemFunction036\n")
            subprocess.run(["x86_64-w64-mingw32-gcc", "-shared", "-o", library, exports], check=True)

    def path(self, path: Path) -> str:
        return f"Z:{path}"

    def start(self, *command: str, **variables: str) -> subprocess.Popen[bytes]:
        return super().start("wine", *command, **variables)

    def switch_on(self) -> tuple[int, str]:
        return self.run("git", "https", "setup")

    def switch_off(self) -> tuple[int, str]:
        return self.run("git", "https", "disable")

    def trust(self, authority: Path) -> None:
        """Adds it to the system's store."""
        certificate = ssl.PEM_cert_to_DER_cert(authority.read_text())
        fingerprint = hashlib.sha1(certificate).digest()
        properties = [(3, fingerprint), (32, certificate)]
        blob = b"".join(struct.pack("<III", number, 1, len(value)) + value for number, value in properties)
        key = rf"HKLM\Software\Microsoft\SystemCertificates\Root\Certificates\{fingerprint.hex().upper()}"
        assert self.run("reg", "add", key, "/v", "Blob", "/t", "REG_BINARY", "/d", blob.hex(), "/f")[0] == 0

    def close(self) -> None:
        for flag in ("-k", "-w"):
            subprocess.run(["wineserver", flag], env=self.environment, check=False)
