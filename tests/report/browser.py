"""Headless Chromium, driven through a pipe by its DevTools protocol."""

import json
import os
import subprocess
from itertools import count

from tests.support import tool

KEYS = {"Tab": 9, "Enter": 13, "Home": 36, "ArrowRight": 39}
FLAGS = "--headless --no-sandbox --disable-gpu --disable-background-networking"


class Browser:
    def __init__(self, profile):
        (theirs, commands), (replies, answers) = os.pipe(), os.pipe()
        program = tool("chromium", "chromium-browser", "google-chrome")
        script = f'exec "$0" {FLAGS} --remote-debugging-pipe "$1" 3<&{theirs} 4>&{answers}'
        self._process = subprocess.Popen(
            ["bash", "-c", script, program, f"--user-data-dir={profile}"],
            pass_fds=(theirs, answers),
            stderr=subprocess.DEVNULL,
        )
        os.close(theirs)
        os.close(answers)
        self._commands, self._replies = commands, replies
        self._unread, self._numbers, self._session = b"", count(1), {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self._commands)
        os.close(self._replies)
        self._process.terminate()
        self._process.wait()

    def open(self, page):
        self._session = {}
        target = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", **target, flatten=True)
        self._call("Page.enable")
        self._send("Page.navigate", url=page.as_uri())
        while self.evaluate("location.protocol + document.readyState") != "file:complete":
            pass

    def evaluate(self, expression):
        found = self._call("Runtime.evaluate", expression=expression, returnByValue=True)
        return found.get("result", {}).get("value")

    def press(self, *keys):
        for key in keys:
            for kind in "rawKeyDown", "keyUp":
                self._call(
                    "Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=KEYS[key]
                )

    def _send(self, method, **parameters):
        message = {"id": (number := next(self._numbers)), "method": method, "params": parameters}
        os.write(self._commands, json.dumps(message | self._session).encode() + b"\0")
        return number

    def _call(self, method, **parameters):
        number = self._send(method, **parameters)
        while True:
            while b"\0" not in self._unread:
                self._unread += (more := os.read(self._replies, 1 << 20))
                assert more, "The browser has ended."
            message, _, self._unread = self._unread.partition(b"\0")
            if (reply := json.loads(message)).get("id") == number:
                return reply.get("result", {})
