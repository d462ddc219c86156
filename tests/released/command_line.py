"""Lists the commands, arguments and options of a version, as Typer holds them when the command starts."""

import json

_DESCRIBE = """
import enum, inspect, json, typing, typer, typer.main

def describe_type(annotation):
    parts = [part for part in typing.get_args(annotation) if part is not type(None)]
    if typing.get_origin(annotation) is typing.Annotated:
        return describe_type(parts[0]) | {key: getattr(parts[-1], key) for key in ("formats", "min", "max")}
    if typing.get_origin(annotation) is typing.Literal:
        return {"choices": parts}
    if isinstance(annotation, enum.EnumType):
        return {"choices": [choice.value for choice in annotation]}
    return describe_type(parts[0]) if parts else {"type": annotation.__name__}

def describe(command, name):
    found = {name: {}}
    arguments = 0
    for parameter in command.params:
        declared = inspect.signature(command.callback, eval_str=True).parameters[parameter.name]
        facts = describe_type(declared.annotation)
        facts |= {"required": parameter.required or None, "repeatable": parameter.multiple or None}
        facts["default"] = None if parameter.required else parameter.default
        facts = {key: value for key, value in facts.items() if value is not None}
        if parameter.param_type_name == "argument":
            arguments += 1
            found[name][f"argument {arguments}"] = facts
        else:
            found[name] |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], facts)
    for word, subcommand in getattr(command, "commands", {}).items():
        found |= describe(subcommand, f"{name} {word}")
    return found

def print_description(app, *_, **__):
    print(json.dumps(describe(typer.main.get_command(app), "valleyfill"), default=str))

typer.Typer.__call__ = print_description
"""


def describe(version):
    return json.loads(version.run(setup=_DESCRIBE))
