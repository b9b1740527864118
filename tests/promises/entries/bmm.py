from tests.promises.table import Entry

ENTRIES = [
    Entry("bmm"),
    Entry("bmm", options={"weighted": False, "tails": "gev"}),
    Entry("bmm", options={"errors": "regression", "tails": "gev"}),
]
