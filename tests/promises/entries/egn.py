from tests.promises.table import Entry

ENTRIES = [Entry("egn"), Entry("egn", options={"recalibrate": True, "harmonics": 1, "recent_errors": True})]
