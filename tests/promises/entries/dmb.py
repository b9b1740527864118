from tests.promises.table import Entry

ENTRIES = [Entry("dmb", "rain")]
