// Each incident with the responses on offer, or with the one that was accepted.
import { button, keyed, make, text } from "./parts.js";

const sentences = orders => make("ul", "", ...orders.map(each => make("li", "", text(each))));

function worth(offer) {
  if (!offer.hours_saved) return offer.is_best ? "No response is clearly better." : "";
  const { mean, ci95 } = offer.hours_saved, digits = mean < 10 ? 1 : 0;
  const standby = offer.standby_hours ? ` The standby is out for ${offer.standby_hours} h.` : "";
  return `Saves passengers ${mean.toFixed(digits)} ± ${ci95.toFixed(digits)} hours.${standby}`;
}

function offerItem(incident, offer, view) {
  return keyed(offer.id, make("li", offer.is_best ? "best" : "",
    make("div", "", make("strong", "", offer.kind === "nothing" ? "Do nothing" : offer.kind, offer.is_best && " (best)"),
      offer.kind !== "nothing" && sentences(offer.orders), make("small", "", worth(offer))),
    view.canWrite && button("accept", "Accept", "responses", { incident: incident.id, response: offer.id })));
}

export function incidents(all, view) {
  return all.map(incident => {
    const choose = (words, response) => view.canWrite && keyed(response, button("", words, "responses", { incident: incident.id, response }));
    const heading = make("h2", "", text(incident.words));
    if (incident.response) {
      return keyed(incident.id, make("article", "accepted", heading, make("small", "", `Accepted at ${view.clock(incident.decided_at).slice(0, 5)}`),
        sentences(incident.response.orders), choose("Take back", "undo")));
    }
    const offers = incident.offers?.map(offer => offerItem(incident, offer, view));
    return keyed(incident.id, make("article", "open", heading,
      offers ? make("ol", "offers", ...offers) : make("p", "", incident.fault ?? "Working out the responses."),
      choose("Dismiss", "dismiss")));
  });
}
