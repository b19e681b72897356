"""Where a router lies among a version's attachments, and how much of a problem a classifier reads."""

FOLDER = "router/"
LINEAR = f"{FOLDER}linear.safetensors"
CLASSIFIER = f"{FOLDER}classifier/"
MAX_TOKENS = 768
