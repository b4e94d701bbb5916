"""The whole job of `qfmllr adapt`: from recordings and a system to adapted features or a new model.

corpus_run.py loops over the speakers, which speech.py reads. A driver, aligning.py or decoding.py,
turns each SpeakerSpeech into a SpeakerResult, and output/ writes it. new_model/ adapts the model.
"""
