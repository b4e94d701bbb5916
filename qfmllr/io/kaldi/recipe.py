"""Where a model's companions lie: in its own directory, or in the Kaldi recipe around it."""

import os
from pathlib import Path

_DEEPEST = 4  # as in RECIPE/exp/swbd/tri3/
_OUR_CONFIG_HEADER = b"# Options of compute-mfcc. A model directory keeps a copy"


def _recipe_roots(model_dir: str) -> list[Path]:
    """The folders above the model that hold it in an exp folder, by its path and its real path."""
    roots = []
    for place in (Path(os.path.abspath(model_dir)), Path(model_dir).resolve()):
        above = list(place.parents)[: _DEEPEST - 1]
        roots += [folder.parent for folder in above if folder.name.startswith("exp")]
    return roots


def _first(candidates: list[Path]) -> str | None:
    return next((str(path) for path in candidates if path.exists()), None)


def _is_from_our_checkout(config: Path) -> bool:
    """A clone of qfmllr has a conf/ and may have an exp/, but is not the recipe of any model."""
    return config.is_file() and config.read_bytes().startswith(_OUR_CONFIG_HEADER)


def find_config(model_dir: str, name: str) -> str | None:
    """A file such as mfcc.conf: in the model's directory, its conf/, or the recipe's conf/."""
    own = [Path(model_dir, name), Path(model_dir, "conf", name)]
    recipes = [root / "conf" / name for root in _recipe_roots(model_dir)]
    return _first(own + [path for path in recipes if not _is_from_our_checkout(path)])


def find_lang(model_dir: str) -> str | None:
    """The model's lang/, or the recipe's data/lang."""
    recipes = [root / "data" / "lang" for root in _recipe_roots(model_dir)]
    return _first([Path(model_dir, "lang"), *recipes])


def find_graphs(model_dir: str) -> list[str]:
    """The model's decoding graph; or, if it has no plain graph/, all that it has."""
    for place in (Path(model_dir, "graph"), Path(model_dir)):
        if (place / "HCLG.fst").exists():
            return [str(place)]
    return sorted(str(path.parent) for path in Path(model_dir).glob("graph*/HCLG.fst"))


def find_training_transforms(model_dir: str) -> list[str]:
    """The archives that speaker adaptive training left: our trans.ark, or Kaldi's trans.N."""
    if ours := _first([Path(model_dir, "trans.ark")]):
        return [ours]
    by_job = [path for path in Path(model_dir).glob("trans.*") if path.suffix[1:].isdecimal()]
    return [str(path) for path in sorted(by_job, key=lambda path: int(path.suffix[1:]))]
