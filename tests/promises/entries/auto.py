from tests.promises.table import Entry

ENTRIES = [Entry("auto"), Entry("auto", "rain")]
