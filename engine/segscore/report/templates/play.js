"use strict";
for (const audio of document.querySelectorAll("audio")) {
  const card = audio.closest(".utterance");
  const button = card.querySelector("button");
  const cursor = card.querySelector(".cursor") ?? document.createElement("b"); // a hit has none
  const seconds = Number(card.dataset.seconds);
  let stopAt = Infinity;

  // `timeupdate` fires four times a second: too seldom to stop at the end of a phone.
  const follow = () => {
    if (audio.currentTime >= stopAt) audio.pause();
    cursor.style.left = `${(100 * audio.currentTime) / seconds}%`;
    if (!audio.paused) requestAnimationFrame(follow);
  };
  const play = (from, to) => {
    for (const other of document.querySelectorAll("audio")) if (other !== audio) other.pause();
    audio.currentTime = from;
    stopAt = to;
    audio.play().catch((error) => {
      if (error.name !== "AbortError") throw error; // paused before it had started
    });
  };
  const show = () => {
    button.setAttribute("aria-pressed", String(!audio.paused));
    cursor.hidden = audio.paused;
    follow();
  };
  audio.addEventListener("play", show);
  audio.addEventListener("pause", show);
  button.addEventListener("click", () => (audio.paused ? play(0, Infinity) : audio.pause()));
  for (const span of card.querySelectorAll(".tier span")) {
    const from = (seconds * parseFloat(span.style.left)) / 100;
    const length = (seconds * parseFloat(span.style.width)) / 100;
    span.addEventListener("click", () => play(from, from + length));
  }
}
