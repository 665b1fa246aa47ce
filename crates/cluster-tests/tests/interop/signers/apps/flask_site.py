"""A Flask site with one user, set up as the recipe says. Its argument is the port to listen on."""

import sys

from flask import Flask, session

app = Flask(__name__)
app.config.from_prefixed_env()


@app.get("/login")
def login() -> str:
    session["user"] = "alice"
    return ""


@app.get("/account")
def account() -> tuple[str, int]:
    return "", 200 if session.get("user") == "alice" else 401


app.run("127.0.0.1", int(sys.argv[1]), debug=False, load_dotenv=False)
