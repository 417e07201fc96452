"""The version of all that is stored. Raise it only together with a reader for the old one."""

from pathlib import Path

from viro_hpc.errors import InputError

FORMAT_VERSION = 2


def require_known(version: int, path: Path) -> None:
    """Refuse a file from a later release."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}. "
            "Upgrade viro-hpc."
        )
