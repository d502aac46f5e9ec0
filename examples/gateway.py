"""Send a monitor's ICP to a bed over the websocket, and repeat each block until the service has answered it.

Each line of the input is one block: its start, then its values in mmHg sampled at RATE Hz.

    echo "2026-01-05T08:00:00Z 14.2 14.4 14.3" | NEUROBEAT_TOKEN=... python gateway.py BED RATE
"""

import json
import os
import sys
import time

from websockets import ConnectionClosed, InvalidMessage, InvalidStatus
from websockets.sync.client import connect

URL = os.environ.get("NEUROBEAT_URL", "http://127.0.0.1:8000").replace("http", "ws", 1)
HEADERS = {"Authorization": f"Bearer {os.environ['NEUROBEAT_TOKEN']}"}


def read_messages(rate_hz):
    """Yield a websocket message for each line of the input that is not empty."""
    for number, (start, *cells) in enumerate(filter(None, map(str.split, sys.stdin))):
        values = [None if cell.lower() == "nan" else float(cell) for cell in cells]
        yield {"id": number, "chunks": [{"channel": "icp", "start": start, "rate": rate_hz, "values": values}]}


bed = sys.argv[1]
source = read_messages(float(sys.argv[2]))
message = next(source, None)
while message:
    try:
        with connect(f"{URL}/api/v1/beds/{bed}/samples", additional_headers=HEADERS) as websocket:
            while message:
                websocket.send(json.dumps(message))
                answer = json.loads(websocket.recv(timeout=60))
                print(json.dumps(answer), flush=True)
                if answer.get("retry"):
                    break
                message = next(source, None)
    except InvalidStatus as refusal:
        if refusal.response.status_code < 429:
            sys.exit(f"{refusal} {refusal.response.body.decode()}")
    except (OSError, ConnectionClosed, InvalidMessage) as error:
        print(f"Connecting again: {error}", file=sys.stderr)
    # Sending a block twice is harmless.
    time.sleep(1 if message else 0)
