"""What a stored run chose from its data. A resumed run keeps that, since another release may estimate it otherwise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.physics.grid import Region, half_space
from isp_keras.settings import Settings


def describe_region(region: Region) -> dict[str, Any]:
    """Return a region's entries in settings.json. `front` lists the half-space's direction and then its offset."""
    front = region.front and (*region.front[0], region.front[1])
    return {"rho": region.rho, "centre": region.centre, "region": region.bounds, "front": front}


def stored_region(found: Region, record: Mapping[str, Any], asked: Settings, sensors: ndarray) -> Region:
    """Return the region in which a stored run began.

    Parameters
    ----------
    found : Region
        The region that a new run would take.
    record : mapping
        The stored settings.
    asked : Settings
        The user's settings. What they give is kept, so that the resume is refused if it differs from the record.
    sensors : ndarray, shape (P, n)
        The sensors' positions.
    """
    if asked.region or (record.get("region") and (asked.rho or asked.centre)):
        return found
    centre, rho = asked.centre or tuple(record["centre"]), asked.rho or record["rho"]
    if bounds := record.get("region"):
        return replace(Region.from_bounds(bounds), centre=centre, rho=rho)
    if found.front and record.get("front"):
        *direction, offset = record["front"]
        return Region(centre, rho, front=(tuple(direction), offset))
    # Earlier releases did not store the side of a straight array, but their centre lies on that side.
    if found.front and np.dot(centre, found.front[0]) < found.front[1]:
        return Region(centre, rho, front=half_space(np.negative(found.front[0]), sensors))
    return Region(centre, rho, front=found.front)
