const ONE_ACTION_MS = 700;
let lastMs = -Infinity;
let lastGroup = "";

/** A double click or a double tap is one action. Touch screens do not count their taps, so time decides. */
export function onPress(button, group, act) {
  button.addEventListener("click", (click) => {
    if (group === lastGroup && click.timeStamp - lastMs < ONE_ACTION_MS) return;
    [lastGroup, lastMs] = [group, click.timeStamp];
    act();
  });
}
