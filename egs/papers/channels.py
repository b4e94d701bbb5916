"""The two simulated speakerphones, as options of simulate-speakerphone.

Both were fixed before any method of adaptation was run on them.
"""

# The program's defaults. Its telephone band empties over a third of a 16 kHz model's mel filters,
# which mixes the cepstra. The CDF paper has no such mismatch: it trains on telephone speech.
HARSH: dict[str, float] = {}

# The whole band, a smaller room, a nearer talker and less noise. The compression stays.
MILD = {"rt60": 0.2, "direct_ratio": 12.0, "snr": 25.0, "low_freq": 0.0, "high_freq": 0.0}


def as_flags(settings: dict[str, float]) -> str:
    return " ".join(f"--{name.replace('_', '-')}={value:g}" for name, value in settings.items())
