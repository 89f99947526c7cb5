"""Find the CTN-0094 files in a folder, or download them once from a pinned commit."""

import os
from pathlib import Path

import pandas as pd
import pooch

from bayesjm.errors import InputError, name_some
from bayesjm.files.options import Options
from bayesjm.files.reading import open_table

COMMIT = "ea8a040205c0ac7a826585c272fa1ecf53420a50"  # public.ctn0094data 1.0.6
URL = f"https://raw.githubusercontent.com/CTN-0094/public.ctn0094data/{COMMIT}/data/"
CHECKSUMS = {
    "all_drugs.rda": "a2b1f8b8225bf1e8eaa3558e9450a7b4aa7d1d2cb42eae84c11c170b05221a64",
    "demographics.rda": "a6792f7c41d984b9dc398ad58905a94d5e882ae0a416eed326aa1c265c446b51",
    "everybody.rda": "e00c5f12b6036f55d5a289aea84fbd6f7f97677290920de2ec2c53a1623cbc50",
    "psychiatric.rda": "44333de7780983c0c9b06895d2695a6618d124932587e8e08b861216f101a0ab",
    "randomization.rda": "394d62c139932762876efb281a7c49bbc995ee30c9d09e00709a2d6953ffb999",
    "screening_date.rda": "1c613c79a33c5f0f800e8c65c511259074415c61c0e24a9ce8988358c6428dbd",
    "tlfb.rda": "993aa49f9d4c9d6bb8ee5b0573ed839cf8b2b5bcd7125e99d326f87bedaa661e",
    "uds.rda": "a445cc08b407d8cb6b004f20990e5d29921a5f3c318d7a4ec3052d4f10ba8719",
    "uds_temp.rda": "c60c6a827a086cf3f79328d1f50bf52a58136bf06b9ff66d6af90acef58ee0f5",
    "visit.rda": "aca6f6f331bbfda524d9fc52d9b5548a24a6a9b960c30182f4f0e70a12f8f335",
}


def named_folder(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Give the user's own folder of the files: the one given, or else the environment's."""
    if folder is None:
        folder = os.environ.get("BAYESJM_CTN0094") or None
    return None if folder is None else Path(folder).expanduser()


def cache_folder() -> Path:
    """Give the folder that downloads are kept in."""
    root = os.environ.get("BAYESJM_DATA") or pooch.os_cache("bayesjm")
    return Path(root).expanduser() / "ctn0094" / COMMIT[:12]


def read_sources(folder: str | os.PathLike[str] | None) -> dict[str, pd.DataFrame]:
    """Read every source table, by name, from the folder or else from the download cache."""
    home = named_folder(folder) or _download()
    if (home / "data" / "tlfb.rda").is_file():  # a checkout of the R package
        home /= "data"
    if absent := [name for name in CHECKSUMS if not (home / name).is_file()]:
        raise InputError(
            f"The folder {home} lacks {name_some(absent, 10)}. It should hold the data files of the R "
            "package public.ctn0094data; name no folder, here or in BAYESJM_CTN0094, to download them."
        )
    tables = {}
    for name in CHECKSUMS:
        frame = open_table(home / name, f"the source {name}", Options(), key=None).frame
        tables[name.removesuffix(".rda")] = frame.astype({"who": "int64"})
    return tables


def _download() -> Path:
    cache = cache_folder()
    store = pooch.create(cache, URL, registry=dict(CHECKSUMS))
    for name in CHECKSUMS:
        try:
            store.fetch(name)
        except (OSError, ValueError) as error:  # pooch reports a wrong checksum as a ValueError
            cause = "its checksum is wrong" if "hash" in str(error) else type(error).__name__
            raise InputError(
                f"Could not download {URL}{name} ({cause}). To work offline, get the data files of the R "
                "package public.ctn0094data and name their folder with the option folder or BAYESJM_CTN0094."
            ) from error
    return cache
