"""Keeps the private copy of `model.folder` in which a model runs."""

from __future__ import annotations

import contextlib
import hashlib
import os
import shutil
import stat
from collections.abc import Collection, Iterator
from pathlib import Path, PurePath

from dream_mpi.config.schema import ModelSettings
from dream_mpi.errors import SettingError

MAX_BYTES, MAX_FILES = 2**31, 100_000  # limits on what each worker copies


class FolderContents:
    """Lists the folders, files and links that belong in the copy, by their paths within it."""

    def __init__(self, settings: ModelSettings, made: Collection[str]) -> None:
        """Scans `model.folder`, and leaves out `made`, the files that each evaluation writes."""
        self.folders = {str(parent) for name in made for parent in PurePath(name).parents} - {"."}
        self.files: dict[str, Path] = {}
        self.links: dict[str, Path] = {}
        if settings.folder is None:
            return
        self._root, self._bytes = Path(settings.folder), 0
        if not self._root.is_dir():
            raise SettingError("model.folder", f"there is no folder {self._root}. Check the path.")
        self._left_out = {*made, *self._matching("model.exclude", settings.exclude)}
        self._linked = self._matching("model.link", settings.link)
        for pattern in settings.link:
            if not self._matching("model.link", [pattern]):
                raise SettingError(
                    "model.link", f"{pattern!r} matches nothing in {self._root}. Correct it."
                )
        self._add(self._root, "")

    def digests(self) -> Iterator[tuple[str, str]]:
        """Yields each file's name and digest.

        Only the size of a linked file counts, since it may be too large to read at every start.
        """
        for name, path in self.files.items():
            yield name, digest_file(path)
        for name, path in self.links.items():
            yield name, str(path.stat().st_size) if path.is_file() else "link"

    def _matching(self, key: str, patterns: list[str]) -> set[str]:
        try:
            return {
                str(p.relative_to(self._root)) for one in patterns for p in self._root.glob(one)
            }
        except (ValueError, NotImplementedError, IndexError):
            raise SettingError(key, 'takes paths within model.folder, such as "*.grd".') from None

    def _add(self, folder: Path, prefix: str) -> None:
        for path in sorted(folder.iterdir()):
            name = prefix + path.name
            if name in self._left_out or path.name in ("__pycache__", ".git"):
                continue
            about, is_written_to = path.lstat(), name in self.folders
            read_only = stat.S_ISREG(about.st_mode) and not about.st_mode & 0o222
            if (name in self._linked or path.is_symlink() or read_only) and not is_written_to:
                if path.is_symlink() and path.resolve().is_relative_to(self._root):
                    # The link must stay within the copy.
                    self.links[name] = Path(os.path.relpath(path.resolve(), folder))
                else:
                    self.links[name] = path.resolve()
            elif path.is_dir():
                self.folders.add(name)
                if name in self._linked:  # it is written to, so link its entries instead
                    self._linked |= {f"{name}/{child.name}" for child in path.iterdir()}
                self._add(path, f"{name}/")
            elif path.is_file():
                self.files[name], self._bytes = path, self._bytes + about.st_size
            if self._bytes > MAX_BYTES or len(self.files) + len(self.folders) > MAX_FILES:
                raise SettingError(
                    "model.folder",
                    f"has over 2 GiB or {MAX_FILES:,} files for each worker to copy. List what the "
                    "program only reads in model.link, and what it does not need in model.exclude.",
                )


class Workspace:
    """Keeps a copy of the folder, and restores only what changed, since a full copy is slow."""

    def __init__(self, contents: FolderContents, path: Path) -> None:
        self._contents, self.path = contents, path
        self._stamps: dict[str, tuple[int, ...]] = {}
        self._kept: set[str] = set()

    def keep_new_entries(self) -> None:
        """Makes `reset` leave alone whatever has been added to the copy so far."""
        contents = self._contents
        for folder in ("", *(f"{name}/" for name in contents.folders)):
            with contextlib.suppress(OSError):
                self._kept.update(folder + entry.name for entry in (self.path / folder).iterdir())
        self._kept -= {*contents.folders, *contents.files, *contents.links}

    def reset(self) -> None:
        """Makes the copy match its contents again, and creates it if needed."""
        contents, path = self._contents, self.path
        path.mkdir(parents=True, exist_ok=True)
        intact = set(self._sweep(os.fspath(path), ""))
        for name in sorted(contents.folders - intact):
            (path / name).mkdir()
        for name in contents.links.keys() - intact:
            (path / name).symlink_to(contents.links[name])
            self._stamps[name] = _stamp((path / name).lstat())
        for name in contents.files.keys() - intact:
            shutil.copy(contents.files[name], path / name)
            # Backdate the copy, so that even an immediate write changes its time.
            about = contents.files[name].stat()
            os.utime(path / name, (about.st_atime, about.st_mtime - 2))
            self._stamps[name] = _stamp((path / name).lstat())

    def _sweep(self, folder: str, prefix: str) -> Iterator[str]:
        """Removes every entry that is new or changed, and yields the names of the others."""
        for entry in list(os.scandir(folder)):
            name = prefix + entry.name
            if name in self._kept:
                continue
            if not entry.is_dir(follow_symlinks=False):
                stamp = self._stamps.get(name)
                if stamp is not None and stamp == _stamp(entry.stat(follow_symlinks=False)):
                    yield name
                else:
                    Path(entry.path).unlink()
            elif name in self._contents.folders:
                yield name
                yield from self._sweep(entry.path, f"{name}/")
            else:
                shutil.rmtree(entry.path)


def _stamp(about: os.stat_result) -> tuple[int, ...]:
    return about.st_ino, about.st_size, about.st_mtime_ns, about.st_mode


def digest_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def inside(key: str, name: str) -> str:
    """Normalises a path, and refuses one that leads out of a rank's copy of `model.folder`."""
    plain = os.path.normpath(name)
    if PurePath(plain).is_absolute() or PurePath(plain).parts[:1] == ("..",):
        raise SettingError(
            key,
            f"{name!r} lies outside the program's own folder, so ranks would share it. "
            "Give a path inside that folder.",
        )
    return plain
