import "./tour.css";
import type { VNode } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import { sentence } from "../format.ts";
import { session } from "../session.ts";
import { FileButton } from "../ui/file-button.tsx";
import { Icon, type IconName } from "../ui/icon.tsx";
import { player, type SceneStatus } from "./player.ts";
import { openTourFile } from "./sources.ts";

const STATUS_LABELS: Record<SceneStatus, string> = {
  playing: "Playing",
  done: "Done",
  failed: "Failed",
  moved: "Goes on in the other tab",
};

function Control({ label, icon, disabled, onClick }: { label: string; icon: IconName; disabled?: boolean; onClick(): void }): VNode {
  return (
    <button class="quiet" aria-label={label} title={label} disabled={disabled} onClick={onClick}>
      <Icon name={icon} />
    </button>
  );
}

export function TourBar(): VNode | null {
  const tour = player.tour.value;
  const index = player.index.value;
  const status = player.status.value;
  const problem = player.problem.value;
  const delay = player.delay.value;
  const question = player.question.value;
  const bar = useRef<HTMLElement>(null);
  // The bar takes the focus, because the arrow keys go to the guest while the console has it.
  useLayoutEffect(() => {
    if (!bar.current?.querySelector(":focus:enabled")) bar.current?.focus({ preventScroll: true });
  }, [tour, index]);
  const scene = player.scene;
  if (!tour || !scene) return null;

  return (
    <section ref={bar} class={`tour ${status}`} aria-label="Tour" tabIndex={-1}>
      <div class="story" aria-live="polite">
        <h2>{scene.title}</h2>
        <p>{scene.text}</p>
        {delay && <p class="delay">{session.status.value === "paused" ? "The machine is paused, so the scene waits." : delay}</p>}
        {problem && (
          <p class="problem" role="alert">
            {sentence(problem)}
          </p>
        )}
      </div>
      <div class="remote">
        <div class="row">
          {question && (
            <button class="primary" onClick={question.answer}>
              {question.label}
            </button>
          )}
          <Control label="Previous scene" icon="previous" disabled={index === 0} onClick={() => player.go(index - 1)} />
          <Control label="Repeat the scene" icon="reset" onClick={() => player.go(index)} />
          <Control label="Next scene" icon="chevron" disabled={index === tour.length - 1} onClick={() => player.go(index + 1)} />
          <FileButton class="quiet" label="Load your own tour" onFile={(file) => session.attempt(() => openTourFile(file))}>
            <Icon name="folder" />
          </FileButton>
          <Control label="End the tour" icon="close" onClick={() => player.close()} />
        </div>
        <p class="place muted" role="status" aria-label="Scene">
          {index + 1} of {tour.length} · {STATUS_LABELS[status]}
        </p>
      </div>
      <ol class="scenes" aria-label="Scenes">
        {tour.map(({ title }, each) => (
          <li key={each}>
            <button
              title={title}
              aria-label={`Scene ${each + 1}: ${title}`}
              aria-current={each === index && "step"}
              class={each < index ? "past" : undefined}
              onClick={() => player.go(each)}
            />
          </li>
        ))}
      </ol>
    </section>
  );
}
