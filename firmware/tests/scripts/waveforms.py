"""Prints the RMS counts of each waveform in input.json, worked out with the heap locked."""

import json
from array import array

import micropython

from voltnode.rms import sine_counts

with open("input.json") as file:
    waves = [array("H", bytes.fromhex(wave)) for wave in json.loads(file.read(1 << 23))]
results = []
counts = None
for wave in waves:
    micropython.heap_lock()
    counts = sine_counts(wave, 64)
    micropython.heap_unlock()
    results.append(counts)
print(json.dumps(results))
