"""Whether inputs are checked as we check them, or only as far as Kaldi does.

It is one switch for the process, since a program runs either under its own name or under Kaldi's.
In Kaldi-compatible mode:

- only the exit status of a pipe's last command counts, and only for a table that is read in order;
- such a table may repeat keys, and be unsorted in spite of the s option;
- an archive that is looked up by key is read only as far as needed;
- the cs option applies only to an archive that also has s.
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
