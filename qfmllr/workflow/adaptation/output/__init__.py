"""What `qfmllr adapt` writes: OUT with its report, and the journal of the finished speakers."""
