def schema() -> None:
    """Print the scenario's JSON Schema, for editors."""
    from spacenet.scenario.json_schema import json_schema_text

    print(json_schema_text(), end="")
