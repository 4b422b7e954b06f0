"""Parsers that crash, hang or raise an exception, for testing the sandbox."""

import os


def crash(path):
    os.abort()


def spin(path):
    while True:
        pass


def process_id(path):
    return os.getpid()


def raise_key_error(path):
    return {}["our bug"]
