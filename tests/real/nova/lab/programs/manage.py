"""Runs several commands of SERVICE-manage on one import: manage.py SERVICE CONFIG COMMAND..."""

import importlib
import multiprocessing
import sys

service, config, *commands = sys.argv[1:]
manage = importlib.import_module(f"{service}.cmd.manage")


def run(command):
    sys.argv = [f"{service}-manage", "--config-file", config, *command.split()]
    sys.exit(manage.main())


for command in commands:
    child = multiprocessing.get_context("fork").Process(target=run, args=[command])
    child.start()
    child.join()
    if child.exitcode:
        sys.exit(f"{service}-manage {command} failed")
