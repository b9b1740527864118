from tests.promises.table import Entry

ENTRIES = [
    Entry("emos"),
    Entry("emos", options={"loss": "likelihood", "harmonics": 1, "recent_errors": True}),
    Entry("emos", "rain", {"family": "truncated_normal"}),
    Entry("emos", "rain", {"family": "censored_logistic"}),
    Entry("emos", "rain", {"family": "censored_gev"}),
    Entry("emos", "rain", {"family": "censored_gamma"}),
]
