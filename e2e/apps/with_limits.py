"""The three rate limiters of `limits`, shared by two members. The arguments are their addresses."""

import sys

from limits import parse, storage, strategies

storages = [storage.storage_from_string(f"redis://{address}") for address in sys.argv[1:]]
for strategy in strategies.STRATEGIES.values():
    limiters = [strategy(each) for each in storages]
    hits = [limiters[number % 2].hit(parse("10/year"), strategy.__name__) for number in range(14)]
    assert hits == [True] * 10 + [False] * 4, (strategy, hits)
assert storages[0].reset() >= 3
