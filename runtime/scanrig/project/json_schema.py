"""The JSON Schema of the project file, with the ports and parameters of every installed type."""

from pathlib import Path
from typing import Any

from scanrig.core.component import Component
from scanrig.core.schema.project import ProjectSpec
from scanrig.drivers.registry import installed_drivers
from scanrig.project.catalog import FolderCatalog, installed


def project_schema() -> dict[str, Any]:
    """An editor completes and checks a project with it. `scanrig check` finds more."""
    schema, catalog = ProjectSpec.model_json_schema(), FolderCatalog(Path())
    tables = schema["$defs"]
    for table, kind, find in (
        ("BlockSpec", "block", catalog.block),
        ("PlantSpec", "plant", catalog.plant),
        ("PartSpec", "plant", catalog.plant),
    ):
        names = sorted(installed(kind))
        tables[table]["properties"]["type"]["examples"] = names
        tables[table]["allOf"] = [_rule(name, find(name), tables) for name in names]
    tables["PlantSpec"]["oneOf"] = [{"required": ["type"]}, {"required": ["parts"]}]
    _add_drivers(schema, catalog)
    # The model sees a project once its units are laid out. A file may leave the tasks to them.
    schema["required"].remove("tasks")
    schema["anyOf"] = [{"required": ["tasks"]}, {"required": ["units"]}]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _add_drivers(schema: dict[str, Any], catalog: FolderCatalog) -> None:
    """Offer every installed driver's keys, and refuse others unless a device names a `driver`."""
    tables, closed = schema["$defs"], {}
    drivers = [catalog.driver(name) for name in sorted(installed_drivers())]
    for key, core, models in (
        ("devices", "DeviceSpec", [driver.Device for driver in drivers]),
        ("tags", "TagSpec", [driver.Tag for driver in drivers]),
    ):
        keys = tables[core]["properties"]
        for model in models:
            own = model.model_json_schema()
            tables |= own.get("$defs", {})
            for name, rule in own["properties"].items():
                if keys.setdefault(name, rule) != rule:
                    keys[name] = {"anyOf": [keys[name], rule]}
        closed[key] = {"additionalProperties": {"propertyNames": {"enum": sorted(keys)}}}
    no_driver = {"additionalProperties": {"not": {"required": ["driver"]}}}
    schema |= {"if": {"properties": {"devices": no_driver}}, "then": {"properties": closed}}


def _rule(name: str, cls: type[Component], tables: dict[str, Any]) -> dict[str, Any]:
    params = cls.params_model.model_json_schema(ref_template=f"#/$defs/{name}.{{model}}")
    tables |= {f"{name}.{key}": table for key, table in params.pop("$defs", {}).items()}
    keys: dict[str, Any] = {"params": params}
    for role in ("input", "output"):
        ports = cls.declared(role).items()
        described = {port: {"description": it.description} for port, it in ports}
        keys[f"{role}s"] = {"properties": described}
    return {
        "if": {"properties": {"type": {"const": name}}, "required": ["type"]},
        "then": {"properties": keys},
    }
