"""Studies that take several runs: they drive the rig, then hand its records to `report`."""
