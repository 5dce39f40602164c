// The socket. The page sends its whole state after each change, and editor/session.py answers with messages.

const socket = new WebSocket(new URL("socket", location.href.replace(/^http/, "ws")));
const handlers = {};
const questions = {}; // by job: how to resolve the latest one, and whether the server has begun it
let isReady = false;

export const state = { text: "", base: "", case: "", view: "results", settings: {}, options: {} };

export function send(kind, content = {}) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ kind, ...content }));
}

/** Call a function for each message of this kind. */
export function when(kind, handle) {
  (handlers[kind] ??= []).push(handle);
}

export function tell(kind, message = {}) {
  for (const handle of handlers[kind] ?? []) handle(message);
}

let unheard = 0; // the states that the server has not yet confirmed

export function update(changes = {}) {
  Object.assign(state, changes);
  if (!isReady) return;
  unheard += 1;
  send("state", state);
  tell("updated");
}

/** Whether the server's answers are about the present state, and it has kept the present text. */
export const isHeard = () => unheard === 0;

export function begin(changes) {
  isReady = true;
  update(changes);
}

/** Return a job's answer, or null if it fails or a later question takes its place. */
export function ask(job, options) {
  const waiting = (questions[job] ??= []);
  return new Promise((resolve) => {
    waiting.push({ resolve, isBegun: false });
    send("ask", { job, options });
  });
}

when("heard", () => (unheard -= 1));

when("began", ({ lane }) => {
  const waiting = questions[lane] ?? [];
  if (waiting[0]?.isBegun) waiting.shift().resolve(null);
  if (waiting[0]) waiting[0].isBegun = true;
});

when("parts", ({ lane, parts, is_last }) => {
  const waiting = questions[lane] ?? [];
  if (waiting[0]?.isBegun && (is_last || "answer" in parts)) waiting.shift().resolve(parts.answer ?? null);
});

socket.onmessage = ({ data }) => {
  const message = JSON.parse(data);
  tell(message.kind, message);
};
socket.onclose = ({ code }) => tell("closed", { code });
