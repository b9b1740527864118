from tests.promises.table import Entry

ENTRIES = [
    Entry("elr", "rain"),
    Entry("elr", "rain", {"regression_calibration": True, "spread": True, "interaction": True}),
]
