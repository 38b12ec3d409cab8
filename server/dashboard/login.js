// Asks for a token or a key pair. Only the admin token is kept as it is: the others are exchanged for a session.

import { send, setToken, token } from "./api.js";

const [login, refusal, byToken, byKey] = ["login", "refusal", "by-token", "by-key"].map(
  (id) => /** @type {HTMLElement} */ (document.getElementById(id)),
);
const [tokenField, role, accessKey, secretKey] = ["token", "role", "access-key", "secret-key"].map(
  (id) => /** @type {HTMLInputElement} */ (document.getElementById(id)),
);

function isWebIdentity() {
  return /^eyJ[\w-]+\.[\w-]+\.[\w-]+$/.test(tokenField.value.trim());
}

/** @param {EventTarget | null} form */
async function tokenFrom(form) {
  if (form === byToken && !isWebIdentity()) return tokenField.value.trim();
  const proof =
    form === byKey
      ? { access_key: accessKey.value.trim(), secret_key: secretKey.value.trim() }
      : { web_identity_token: tokenField.value.trim(), role_arn: role.value.trim() || null };
  const session = await send("POST", "sessions", proof);
  login.querySelectorAll("form").forEach((form) => form.reset());
  return session.token;
}

/**
 * Returns once there is a token to try.
 * @param {string} reason Why the last request was refused.
 */
export async function signIn(reason) {
  const isRejected = token() && "The server did not accept that token.";
  refusal.textContent = /closed|expired/.test(reason) ? reason : isRejected;
  login.hidden = false;
  tokenField.select();
  tokenField.focus();
  for (;;) {
    /** @type {Event} */
    const event = await new Promise((resolve) => login.addEventListener("submit", resolve, { once: true }));
    try {
      return setToken(await tokenFrom(event.target));
    } catch (error) {
      refusal.textContent = error instanceof Error ? error.message : String(error);
    }
  }
}

export function hideLogin() {
  login.hidden = true;
}

login.addEventListener("submit", (event) => event.preventDefault());
tokenField.addEventListener("input", () => (role.hidden = !isWebIdentity()));
