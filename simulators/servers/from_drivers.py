"""What the servers share with the drivers, whose folder a type checker knows by another name."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from drivers.daqmx import keys as daqmx
    from drivers.visa import keys as visa
    from drivers.visa import messages
else:
    from rig.drivers.daqmx import keys as daqmx
    from rig.drivers.visa import keys as visa
    from rig.drivers.visa import messages

__all__ = ["daqmx", "messages", "visa"]
