export const AGENT_UNIT = "tabvisor-agent.service";

/** The systemd unit that runs the agent in a user's own image. Commands may use up memory or tasks without taking the agent with them. */
export function agentUnit(command: string): string {
  return `[Unit]
Description=tabvisor exec agent
ConditionPathExists=!/etc/initrd-release

[Service]
ExecStart=${command}
Restart=always
OOMPolicy=continue
TasksMax=infinity

[Install]
WantedBy=multi-user.target
`;
}
