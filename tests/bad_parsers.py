"""What the helper process must outlive."""

import os


def crash(path):
    os.abort()


def spin(path):
    while True:
        pass


def slip(path):
    return {}["our bug"]
