"""Write schemas/profile.schema.json from the Profile class: python tools/profile_schema.py"""

import json
from pathlib import Path

from pydantic.json_schema import GenerateJsonSchema

from cellwatch.model.profile import Profile

PATH = Path(__file__).parent.parent / "schemas" / "profile.schema.json"


class _Brief(GenerateJsonSchema):
    """Leaves out titles that only repeat a name, and defaults that repeat a whole table."""

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def default_schema(self, schema: dict) -> dict:
        made = super().default_schema(schema)
        if isinstance(made.get("default"), dict):
            del made["default"]
        return made


def profile_schema() -> dict:
    schema = Profile.model_json_schema(schema_generator=_Brief)
    return {"$schema": _Brief.schema_dialect, **schema}


if __name__ == "__main__":
    PATH.write_text(json.dumps(profile_schema(), indent=2) + "\n", encoding="utf-8")
