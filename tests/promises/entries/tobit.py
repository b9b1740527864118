from tests.promises.table import Entry

ENTRIES = [
    Entry("tobit", "rain"),
    Entry("tobit", "rain", {"solver": "sem", "sem_steps": 20}),
    Entry("tobit", "rain", {"recalibrate": True, "recent_errors": True}),
]
