from krcd.results.baselines import CNFResults  # noqa: F401  until the importers have moved
