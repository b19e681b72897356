"""The limits of the contract, each set well above real use. docs/service.md lists them."""

MAX_WIDTH = 65_536
MAX_ENTRIES = 10_000_000
MAX_TOP_K = 1024
MAX_NAME_LENGTH = 128
MAX_MODEL_LENGTH = 256
MAX_QUERY_ROWS = 1024
MAX_QUERY_BYTES = 16 << 20
MAX_EVIDENCE_BYTES = 1 << 20
MAX_MANIFEST_BYTES = 4 << 20
MAX_ATTACHMENTS = 256
MAX_ATTACHMENT_BYTES = 16 << 30
MAX_SKILLS = 64
MAX_SKILL_FILE_BYTES = 256 << 20
MAX_MAP_BYTES = 2 << 30

ANSWERS_KEPT = 100_000
"""The default of how many recorded answers a service keeps, over all banks."""
ANSWER_DAYS = 30.0
"""And of how long it keeps one."""

CACHE_MB = 4096
"""The default of a service's memory for hot versions, in MiB."""
COPIES_MB = 16384
"""And of its disk for their local copies."""
