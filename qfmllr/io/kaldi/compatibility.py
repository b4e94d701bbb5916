"""Whether inputs are checked as we check them, or only as far as Kaldi does.

It is one switch for the process, since a program runs either under its own name or under Kaldi's.
In Kaldi-compatible mode:

- only the last command of a pipe counts, and it may fail unless its table is read in order;
- such a table may repeat keys, and break the promise of s;
- an archive that is looked in is not read further than is needed;
- cs counts only on an archive that has s too.
"""

from collections.abc import Iterator
from contextlib import contextmanager

like_kaldi = False


@contextmanager
def kaldi_compatible() -> Iterator[None]:
    global like_kaldi
    before, like_kaldi = like_kaldi, True
    try:
        yield
    finally:
        like_kaldi = before
