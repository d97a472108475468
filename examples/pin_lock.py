"""A secret behind a PIN, with three attempts that the host cannot reset.

rexkv run --sqlite lock.db=lock -- python3 pin_lock.py set PIN SECRET
rexkv run --sqlite lock.db=lock -- python3 pin_lock.py open PIN
"""

import hmac
import sqlite3
import sys

db = sqlite3.connect("lock.db")
match sys.argv[1:]:
    case ["set", pin, secret]:
        db.execute(
            "CREATE TABLE lock AS SELECT ? pin, ? secret, 3 tries", [pin, secret]
        )
    case ["open", guess]:
        # Pay first, or the host could cut the power once it sees that a guess was wrong.
        with db:
            paid = "UPDATE lock SET tries = tries - 1 WHERE tries > 0 RETURNING *"
            rows = db.execute(paid).fetchall()
        if not rows:
            sys.exit("locked for good")
        pin, secret, tries = rows[0]
        if not hmac.compare_digest(guess.encode(), pin.encode()):
            sys.exit(f"wrong PIN: {tries} attempts left")
        with db:
            db.execute("UPDATE lock SET tries = 3")
        print(secret)
    case _:
        sys.exit(__doc__)
