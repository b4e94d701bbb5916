"""The simulated channels, as options of simulate-speakerphone. None was tuned for any method."""

Channel = dict[str, float]

# The program's defaults. Its telephone band empties over a third of a 16 kHz model's mel filters,
# which mixes the cepstra. The CDF paper has no such mismatch: it trains on telephone speech.
HARSH: Channel = {}

# The whole band, a smaller room, a nearer talker and less noise. The compression stays.
MILD = {"rt60": 0.2, "direct_ratio": 12.0, "snr": 25.0, "low_freq": 0.0, "high_freq": 0.0}

_UNCHANGED = {
    "rt60": 0.0,
    "snr": float("inf"),
    "compression": 1.0,
    "low_freq": 0.0,
    "high_freq": 0.0,
}
CHANNELS = {
    "mild": MILD,
    "harsh": HARSH,
    "noise": _UNCHANGED | {"snr": 15.0},
    "loud-noise": _UNCHANGED | {"snr": 5.0},
    "compression": _UNCHANGED | {"compression": 2.0},
}

# Babble is other people's speech, which simulate-speakerphone cannot add.
BABBLE_TALKERS, BABBLE_SNR = 6, 15.0

TELEPHONE_LINE = {"sample_frequency": 8000, "low_freq": 300.0, "high_freq": 3400.0}
HANDSET = _UNCHANGED | {"snr": 30.0} | TELEPHONE_LINE


def channel(name: str, on_telephone: bool) -> Channel:
    return CHANNELS[name] | TELEPHONE_LINE if on_telephone else CHANNELS[name]


def as_flags(settings: Channel) -> str:
    return " ".join(f"--{name.replace('_', '-')}={value:g}" for name, value in settings.items())
