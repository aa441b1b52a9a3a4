"""The one rule for a folder of results: only what we wrote there, and nobody has changed since, is ever removed."""

import glob
import os
import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from doa_torch.errors import InputError, WriteError
from doa_torch.io.file_list import PREFIX, FileList, earlier_list, list_path, matching, parents_of
from doa_torch.storage import cannot_write, sha256_of

_LOCK = f"{PREFIX}lock"
_PATIENCE_S = 3  # for a command that is just ending


class OutputFolder:
    """A folder with the list of what one kind of command has written into it. Get one from `locked_folder`.

    Args:
        path: The folder.
        kind: One of `file_list.KINDS`.
        patterns: The names that such a command writes, for a folder from before there were lists.
        remedy: How the user names another folder, such as "choose another hydra.run.dir".
    """

    def __init__(self, path: Path, kind: str, patterns: Collection[str], remedy: str) -> None:
        self.path = path
        self.remedy = remedy
        self._list_path = list_path(path, kind)
        if os.path.lexists(self._list_path):
            self._list = FileList.read(self._list_path)
        else:
            self._list = earlier_list(path, kind, patterns)

    def owned(self) -> list[str]:
        """The files that are ours: as we wrote them, or still being written."""
        unchanged = [name for name, digest in self._list.files.items() if self._has(name, digest)]
        return sorted({*unchanged, *self._lent_files()})

    def require_free(self, patterns: Collection[str]) -> None:
        """Refuse the folder if anything of the user's lies where files of these names would go."""
        parents = {parent for pattern in patterns for parent in parents_of(pattern)}
        blocked = [name for name in matching(self.path, parents) if not (self.path / name).is_dir()]
        lent = self._lent_files()
        for name in [*blocked, *matching(self.path, patterns)]:
            if name in lent or self._has(name, self._list.files.get(name)):
                continue
            cause = "is not a file that this command wrote"
            if name in self._list.files:
                cause = "has changed since doa-torch wrote it"
            raise InputError(f"{self.path / name} is in the way: it {cause}. Move it, or {self.remedy}.")

    @property
    def scratch(self) -> Path:
        """A folder that nobody else has a name for. It goes when the command ends."""
        if not self._list.scratch:
            self._update(scratch=f"{PREFIX}{uuid.uuid4().hex}")
        return self.path / self._list.scratch

    @contextmanager
    def saving(self, whole: bool = True) -> Iterator[Path]:
        """Yield an empty folder, whose files all move in if the block ends well. Otherwise nothing changes.

        Args:
            whole: Whether they are a whole result, so that the files of the old one go.
        """
        staged = self.scratch / "new"
        try:
            staged.mkdir(parents=True)
            yield staged
            self._move_in(staged, whole)
        except OSError as error:
            raise cannot_write(self.path, error) from error
        except WriteError as error:
            raise WriteError(str(error).replace(str(staged), str(self.path))) from error
        finally:
            with suppress(OSError, WriteError):  # if that fails too, `tidy` tries again
                self._roll_back()
                shutil.rmtree(staged, ignore_errors=True)
                shutil.rmtree(self.scratch / "old", ignore_errors=True)

    def lend(self, patterns: Collection[str]) -> None:
        """Let other processes or libraries write files of these names in place, until `seal` or `remove`."""
        self.require_free(patterns)
        handed_over = matching(self.path, patterns)
        self._update(
            files={name: digest for name, digest in self._list.files.items() if name not in handed_over},
            lent=list(dict.fromkeys([*self._list.lent, *patterns])),
            folders=self._folders_for(patterns),
        )

    def seal(self) -> None:
        """List the files that were lent as they are now, so that a later change makes them the user's."""
        written = {name: sha256_of(self.path / name) for name in self._lent_files()}
        self._update(files=self._list.files | written, lent=[])

    def remove(self, pattern: str) -> None:
        """Remove those of the files under this pattern that are ours. If the pattern was lent, that ends."""
        ours = set(matching(self.path, [pattern])) & set(self.owned())
        for name in ours:
            (self.path / name).unlink()
        lent = [each for each in self._list.lent if each != pattern]
        if ours or lent != self._list.lent:
            self._update(files=self._files_without(ours), lent=lent)

    def disown(self, pattern: str) -> None:
        """Leave the files under this pattern to another command."""
        self._update(files=self._files_without(matching(self.path, [pattern])))

    def rename(self, name: str, lent_name: str) -> None:
        """Give one of our files a name that has been lent."""
        (self.path / name).rename(self.path / lent_name)
        self._update(files=self._files_without([name]))

    def tidy(self) -> None:
        """Undo a save that was cut off, and remove the scratch folder and the empty folders that we made."""
        self._roll_back()
        if not self._list_path.exists():
            return
        if self._list.scratch:
            shutil.rmtree(self.scratch, ignore_errors=True)
        for name in sorted(self._list.folders, reverse=True):
            with suppress(OSError):
                (self.path / name).rmdir()
        folders = [name for name in self._list.folders if (self.path / name).is_dir()]
        tidied = replace(self._list, scratch="", folders=folders)
        if tidied == FileList():
            self._list_path.unlink()
        elif tidied != self._list:
            tidied.write(self._list_path)
        self._list = tidied

    def _update(self, **changes: object) -> None:
        changed = replace(self._list, **changes)  # type: ignore[arg-type]
        changed.write(self._list_path)
        self._list = changed

    def _has(self, name: str, digest: str | None) -> bool:
        path = self.path / name
        return digest is not None and path.is_file() and not path.is_symlink() and sha256_of(path) == digest

    def _lent_files(self) -> list[str]:
        return [name for name in matching(self.path, self._list.lent) if (self.path / name).is_file()]

    def _files_without(self, names: Collection[str]) -> dict[str, str]:
        return {name: digest for name, digest in self._list.files.items() if name not in names}

    def _folders_for(self, names: Collection[str]) -> list[str]:
        """The subfolders that we made, with those that these files still need."""
        needed = {parent for name in names for parent in parents_of(name)}
        return sorted({*self._list.folders, *(name for name in needed if not (self.path / name).exists())})

    def _move_in(self, staged: Path, whole: bool) -> None:
        """The old files step aside, and the new ones come. The last write of the list is what makes that final."""
        paths = sorted(path for path in staged.rglob("*") if path.is_file())
        incoming = {path.relative_to(staged).as_posix(): sha256_of(path) for path in paths}
        self.require_free([glob.escape(name) for name in incoming])
        outgoing = [name for name in self._list.files if whole or name in incoming]
        self._update(incoming=incoming, folders=self._folders_for(incoming))
        # The record goes first and comes last, so a folder that has one has all the rest.
        for name in sorted(outgoing, key=_is_record, reverse=True):
            if self._has(name, self._list.files[name]):
                _move(self.path / name, self.scratch / "old" / name)
        for name in sorted(incoming, key=_is_record):
            _move(staged / name, self.path / name)
        self._update(files=self._files_without(outgoing) | incoming, incoming={})

    def _roll_back(self) -> None:
        if not self._list.incoming:
            return
        for name in sorted(self._list.incoming, key=_is_record, reverse=True):
            staged = self.scratch / "new" / name
            if not staged.exists() and self._has(name, self._list.incoming[name]):
                _move(self.path / name, staged)
        for name in sorted(self._list.files, key=_is_record):
            old = self.scratch / "old" / name
            if old.exists() and not os.path.lexists(self.path / name):
                _move(old, self.path / name)
        self._update(incoming={})


def _is_record(name: str) -> bool:
    return name in ("provenance.json", "settings.json")


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.rename(target)


@contextmanager
def _lock_on(path: Path, remedy: str) -> Iterator[None]:
    """The system releases the lock of a command that is killed."""
    lock_file = path / _LOCK
    was_there = path.exists()
    lock = FileLock(lock_file, timeout=_PATIENCE_S)
    try:
        path.mkdir(parents=True, exist_ok=True)
        if lock_file.is_symlink() or lock_file.is_dir() or (lock_file.is_file() and lock_file.stat().st_size):
            raise InputError(f"{lock_file} is in the way: it is not our lock. Move it, or {remedy}.")
        lock.acquire()
    except Timeout as error:
        raise InputError(f"Another command is writing to {path}. Wait for it, or {remedy}.") from error
    except OSError as error:
        raise cannot_write(path, error) from error
    try:
        yield
    finally:
        with suppress(OSError):
            lock_file.unlink()
        lock.release()
        if not was_there:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def locked_folder(path: Path, kind: str, patterns: Collection[str], remedy: str) -> Iterator[OutputFolder]:
    """The folder for this command alone, made if need be. The arguments are those of `OutputFolder`."""
    with _lock_on(path, remedy):
        try:
            folder = OutputFolder(path, kind, patterns, remedy)
            folder.tidy()  # after a command that was killed
        except OSError as error:
            raise cannot_write(path, error) from error
        try:
            yield folder
        finally:
            with suppress(OSError, WriteError):  # the next command tidies what is left
                folder.tidy()
