"""Users' TOML files, checked against a pydantic model, with errors that name the place."""

import tomllib
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from voltloop.errors import InputError, did_you_mean


class Table(BaseModel):
    """A TOML table: no unknown keys, no text for numbers, no nan or inf."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


TableT = TypeVar("TableT", bound=Table)


def _bus_name(value: object) -> object:
    if isinstance(value, float):
        raise ValueError(f'write the bus name in quotes, as "{value}"')
    return str(value) if type(value) is int else value


BusName = Annotated[str, BeforeValidator(_bus_name)]


def parse_toml(
    text: str, model: type[TableT], where: str, *, changes: str = "", newest_format: int = 1
) -> TableT:
    """Return the checked content of a file whose optional `format` key gives its version.

    `changes` is more TOML: its tables merge with the file's, and its other values replace them.
    """
    content = _merge(_loads(text, where), _loads(changes, f"{where}: changes"))
    version = content.get("format", newest_format)
    if type(version) is int and version > newest_format:
        raise InputError(f"{where}: format: {version} is from a newer voltloop; update to read it")
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key also makes a required one missing; the misspelling is the cause.
        first = min(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        parts = (where, _place(first["loc"]), _cause(first, model))
        raise InputError(": ".join(part for part in parts if part)) from None


def _loads(text: str, where: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where}: not valid TOML: {error}") from None


def _merge(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: _merge(base.get(key), value) for key, value in changes.items()}


def _place(location: tuple[int | str, ...]) -> str:
    words = [f" #{part + 1}" if isinstance(part, int) else f".{part}" for part in location]
    return "".join(words).lstrip(".")


def _cause(detail: ErrorDetails, model: type[BaseModel]) -> str:
    kind, value = detail["type"], detail["input"]
    if kind == "extra_forbidden":
        known = _keys_at(model, detail["loc"][:-1])
        hint = did_you_mean(str(detail["loc"][-1]), known)
        return "unknown key" + (hint or f"; the keys here are {', '.join(known)}")
    if kind == "missing":
        return "required, but missing"
    if kind == "value_error":
        return str(detail["ctx"]["error"])
    if kind == "list_type" and isinstance(value, dict):
        return f"write [[{detail['loc'][-1]}]], with double brackets"
    if kind in ("too_short", "too_long"):
        return detail["msg"].replace("List should", "must").replace(" after validation", "")
    wanted = {"float_type": "must be a number", "model_type": "must be a table"}.get(
        kind, detail["msg"].replace("Input should", "must")
    )
    return f"{wanted}, not {value!r:.60}"


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    for index, part in enumerate(location):
        if part in fields and (inner := _model_in(fields[str(part)].annotation)):
            return _keys_at(inner, location[index + 1 :])
    return list(fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
