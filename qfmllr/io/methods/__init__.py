"""Our own files of the adaptation methods: statistics, priors, maps and eigenvoices."""
