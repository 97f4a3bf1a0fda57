// The query, the fragment and "user:password@" of a URL may grant access to its file. Only a request may carry them.

export function isUrl(location: string): boolean {
  return /^https?:\/\//i.test(location);
}

/** A location as it may be shown or stored. A path is returned as it is. */
export function withoutSecrets(location: string): string {
  return isUrl(location) ? location.replace(/[?#].*/s, "").replace(/^([^/]*\/\/)[^/]*@/, "$1") : location;
}

/** A URL that someone typed may have spaces in its query, so later words belong to it while they look like parameters. */
const URL_IN_TEXT = /https?:\/\/[^\s?#]*(?:[?#]\S*(?: [^\s=&]*[=&]\S*)*)?/gi;
const CLOSING_PUNCTUATION = /["')]{0,2}[:;,.]?$/;

/** Takes the secrets out of every URL in a message. */
export function hideUrlSecrets(text: string): string {
  return text.replace(URL_IN_TEXT, (match) => {
    const closing = CLOSING_PUNCTUATION.exec(match)![0];
    // A disk's spelling may hold a second URL, as in "URL,parent=URL".
    return withoutSecrets(match.slice(0, match.length - closing.length)).replace(/(https?:\/\/)[^/]*@/gi, "$1") + closing;
  });
}

/**
 * Returns the URLs to try for the escaped `path`, relative to `url`. The first keeps the query of `url`, because its signature may be good
 * for a whole folder. The second has no query, in case the signature is for one file and the others are public.
 */
export function urlsBeside(url: string, path: string): string[] {
  const bare = new URL(`./${path}`, url).href;
  return [...new Set([bare + new URL(url).search, bare])];
}
