"""wakeflow config"""

import argparse

_HEADER = """\
# wakeflow's settings, each at its default. Keep only those that you change.
# ${NAME} and ${NAME:-default} in a value are taken from the environment: keep secrets there.
# Relative paths start at the working directory.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", help="a configuration to check; without it, print the template")


def main(args: argparse.Namespace) -> int:
    from wakeflow.config.load import Config, load_config
    from wakeflow.config.template import changed_settings, template

    if args.file is None:
        print(f"{_HEADER}\n{template(Config)}", end="")
        return 0
    config = load_config(args.file)
    if config.monitor.rules:
        from wakeflow.monitor.alerts import check_flags

        check_flags(config.monitor.rules)
    changed = list(changed_settings(config))
    print("The configuration is valid. It sets:" if changed else "The configuration is valid: all defaults.")
    for line in changed:
        print(f"  {line}")
    return 0
