export const TOOL_PATH: string;
