// Asks for the API token when the service wants one, and keeps it for as long as the tab is open.

import { byId } from "./dom.js";

const KEY = "streaming-mpm token";

export function authorization() {
  const token = sessionStorage.getItem(KEY);
  return token ? { Authorization: `Bearer ${token}` } : {};
}

export function showTokenForm(wanted) {
  byId("sign-in").hidden = !wanted;
  byId("token-wrong").hidden = !sessionStorage.getItem(KEY);
}

export function onToken(retry) {
  byId("sign-in").onsubmit = (event) => {
    event.preventDefault();
    sessionStorage.setItem(KEY, byId("token").value.trim());
    byId("token").value = "";
    retry();
  };
}
