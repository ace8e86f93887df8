"""One self-contained HTML page about a campaign or a study."""

from __future__ import annotations

import os
import shutil
import uuid
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_ma.campaign.campaign import Campaign, loop_of
from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.reporting import page
from pyomo_ma.reporting.campaign import campaign_parts
from pyomo_ma.reporting.study import study_parts
from pyomo_ma.studies import archive, table


def report(source: Any, path: str | os.PathLike[str], *, title: str | None = None) -> Path:
    """Write one HTML file that needs no other file and no network, and return its path.

    Args:
        source: A `Campaign`, its history, the DataFrame of a study, or the store of a campaign or a study.
        title: By default the model's name, if it has one.
    """
    return write_report(source, path, title=title)


def write_report(
    source: Any, path: str | os.PathLike[str], *, title: str | None = None, refresh: float | None = None
) -> Path:
    """A reader never sees half a page. With `refresh`, a browser loads it again after so many seconds."""
    target = Path(path)
    if target.is_dir() or not target.parent.is_dir():
        raise ValueError(f"{target} cannot be written. Give a file in a folder that exists.")
    if _is_database(target):
        raise ValueError(
            f"{target} is a store, and the report would overwrite it. Give a name that ends in .html."
        )
    if isinstance(source, (str, os.PathLike)):
        source = archive.read(source) if archive.is_archive(source) else store.read(source)

    name, parts = _parts(source)
    parts.append(page.paragraph(f"Made by pyomo_ma {version('pyomo-ma')}."))
    _replace(target, page.document(title or name, parts, refresh).encode(errors="replace"))
    return target


def _replace(path: Path, content: bytes) -> None:
    """Give a file new content in one step. It keeps its permissions, and its group and owner if we may set them."""
    if path.exists() and not path.is_file():  # a device or a pipe
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.touch(0o600 if path.exists() else 0o666)  # nobody may read in the draft what the file hides
        draft.write_bytes(content)
        with suppress(OSError, AttributeError):  # Windows has no chown
            os.chown(draft, -1, path.stat().st_gid)
            os.chown(draft, path.stat().st_uid, -1)
        with suppress(OSError):  # the file is new, or its file system has no permissions
            shutil.copystat(path, draft)  # unlike copymode, it takes an access control list along
            os.utime(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _parts(source: Any) -> tuple[str, list[str]]:
    """The title, and the page's content."""
    if table.is_study(source):
        return "Study report", list(study_parts(source))
    if isinstance(source, Campaign):
        loop = loop_of(source)
        with loop.locked():
            loop.conclude()
            ledger = loop.ledger
            parts = campaign_parts(ledger, loop.problem.declaration.spectrum)
            return _title(ledger), list(parts)
    if isinstance(source, Ledger):
        return _title(source), list(campaign_parts(source))
    if isinstance(source, pd.DataFrame) and "limits" in source.attrs:
        return "Campaign report", list(campaign_parts(source))
    raise ValueError(
        "A report is made from a Campaign, its history, the DataFrame of a study, or the path of a store; "
        f"not from this {type(source).__name__}."
    )


def _title(ledger: Ledger) -> str:
    name = ledger.cached_summary.get("name", "unknown")  # which is Pyomo's name for a model without one
    return "Campaign report" if name == "unknown" else name


def _is_database(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0 and archive.application_id(path) is not None
