"""The GPU path: what it costs, found without a device, and a check for the owner of one."""
