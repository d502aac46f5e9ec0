"""Print windows, trends and alerts as they are stored, and miss none when the service or this program restarts.

NEUROBEAT_TOKEN=... python follow.py CURSOR_FILE [BED...]
"""

import json
import os
import sys
import time
from pathlib import Path
from urllib.parse import urlencode

from websockets import ConnectionClosed, InvalidMessage, InvalidStatus
from websockets.sync.client import connect

URL = os.environ.get("NEUROBEAT_URL", "http://127.0.0.1:8000").replace("http", "ws", 1)
HEADERS = {"Authorization": f"Bearer {os.environ['NEUROBEAT_TOKEN']}"}
CLOSE_CURSOR_LOST = 4410

cursor_file = Path(sys.argv[1])
beds = ",".join(sys.argv[2:])
temporary_file = Path(f"{cursor_file}.new")
while True:
    query = urlencode({"beds": beds, "cursor": cursor_file.read_text() if cursor_file.exists() else ""})
    try:
        with connect(f"{URL}/api/v1/live?{query}", additional_headers=HEADERS) as websocket:
            for text in websocket:
                print(text, flush=True)
                # Save the cursor only after the message is handled, and replace the file atomically.
                temporary_file.write_text(json.loads(text)["cursor"])
                temporary_file.replace(cursor_file)
    except InvalidStatus as refusal:
        if refusal.response.status_code < 429:
            sys.exit(refusal.response.body.decode())
    except ConnectionClosed as closed:
        if closed.rcvd and closed.rcvd.code == CLOSE_CURSOR_LOST:
            sys.exit(f"The cursor is too old. Fetch what you missed over REST, and delete {cursor_file}.")
    except (OSError, InvalidMessage):
        pass
    time.sleep(1)
