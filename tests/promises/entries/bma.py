from tests.promises.table import Entry

ENTRIES = [Entry("bma"), Entry("bma", "rain", {"family": "gamma0"})]
