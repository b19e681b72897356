// Every page works without this script. It follows work that is under way, guards typed text, and adds two keys.
"use strict";

// While #work has data-poll, it is fetched again and replaced. The rest of the page, and what is typed there, stays.
async function follow() {
  const shown = document.querySelector("#work[data-poll]");
  if (!shown) return;
  let pause = 500;
  try {
    const reply = await fetch(location.href);
    const work = new DOMParser().parseFromString(await reply.text(), "text/html").getElementById("work");
    if (!work) return location.reload(); // it is gone, or the person is signed out: the page says which
    if (work.outerHTML !== shown.outerHTML) {
      const focused = shown.contains(document.activeElement);
      shown.replaceWith(work);
      if (focused) document.getElementById("main").focus({ preventScroll: true });
      const said = work.querySelector("[data-announce]")?.textContent ?? "";
      const announcer = document.getElementById("announcer");
      if (announcer.textContent !== said) announcer.textContent = said;
    }
  } catch {
    pause = 2000; // the console is away for now
  }
  setTimeout(follow, pause);
}

// Text that is typed into a draft counts only once it is previewed, so Publish must not seem to take it along.
document.addEventListener("input", (event) => {
  if (!event.target.closest("#changes")) return;
  document.getElementById("publish")?.setAttribute("disabled", "");
  document.getElementById("preview").className = "primary";
});

document.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey) && event.target.matches("textarea")) {
    event.target.form.requestSubmit();
  } else if (event.key === "Escape") {
    for (const open of document.querySelectorAll("details.confirm[open]")) {
      open.open = false;
      open.querySelector("summary").focus();
    }
  }
});

setTimeout(follow, 200);
