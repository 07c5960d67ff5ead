"""Sets aside the keys of a run file that belong to other methods than the one it names."""

from __future__ import annotations

from collections.abc import Iterator

from dream_mpi.config.schema import Settings, Table, Tables
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.settings import USUAL_KEYS, uses_abc
from dream_mpi.methods.registry import METHODS, make_method, method_for


def foreign_keys(settings: Settings) -> Iterator[tuple[str, str, Table]]:
    """Yields each key that the method does not read, as (table name, key, table)."""
    taken = method_for(settings).keys_taken(settings)
    for name in ("sampler", "abc"):
        table: Table = getattr(settings, name)
        for key, _ in table or ():
            if f"{name}.{key}" not in taken:
                yield name, key, table


def without_foreign_keys(settings: Settings, earlier: Tables) -> Settings:
    """Resets the keys of other methods to their defaults, or to their values in a checkpoint.

    Such a key then affects no new run, and a change to it never prevents a resume.
    """
    for name, entry in METHODS.items():
        if settings.model.builtin in entry.models and name != settings.sampler.method:
            advice = "Set that method, or choose another model"
            raise SettingError("model.builtin", f'is for sampler.method = "{name}". {advice}.')
    if earlier and earlier["sampler"]["method"] != settings.sampler.method:
        earlier = {}
    for name, key, table in foreign_keys(settings):
        value = earlier.get(name, {}).get(key, type(table).model_fields[key].default)
        settings = settings.replace(**{name: getattr(settings, name).replace(**{key: value})})
    return settings


def warn_of_foreign_keys(settings: Settings, dimensions: int) -> Iterator[str]:
    """Yields a warning for each key of another method, and names the methods that read it.

    A key at its default gives none, since the settings of a result list every key.
    """
    bare = without_foreign_keys(settings, {}).sampler.filled(dimensions, {})
    for name, key, table in foreign_keys(settings):
        usual = USUAL_KEYS.get(key, type(table).model_fields[key].default)
        default = getattr(bare, key) if name == "sampler" else usual
        if getattr(table, key) not in (None, default):
            dotted, has_abc = f"{name}.{key}", uses_abc(settings)
            methods = (make_method({"method": other}, has_abc) for other in METHODS)
            *others, last = (one.name for one in methods if dotted in one.keys_taken(settings))
            readers = f"{', '.join(others)} and {last}" if others else last
            yield (
                f"{dotted} is for {readers}, so {settings.sampler.method} ignores it. "
                "Remove it, or change sampler.method."
            )
